"""What is wrong with this router: looking for it, and telling the network."""
