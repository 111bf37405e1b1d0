"""What a solve runs under: its limits, its progress and its signals. None of it knows economics."""
