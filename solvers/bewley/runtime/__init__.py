"""What a solve runs under: its limits, its threads and its signals. None of it knows economics."""
