"""The loop: which points to simulate next, what came of them, and when to stop."""
