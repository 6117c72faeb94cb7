"""How far a posterior can be trusted: its uncertainty, its checks and its summary."""
