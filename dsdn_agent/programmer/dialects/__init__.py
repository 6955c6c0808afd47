"""How a router's configuration spells a static label."""
