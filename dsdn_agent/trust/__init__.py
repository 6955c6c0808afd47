"""Certificates, signatures and signed commands. NodeStateExchange and the operators' tools use them."""
