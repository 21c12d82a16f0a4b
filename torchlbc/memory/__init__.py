"""What an agent keeps of its data."""
