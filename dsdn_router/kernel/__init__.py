"""dSDN's place in the Linux kernel: its device, routes and rules, and what it reads of the rest."""
