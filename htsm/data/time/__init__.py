"""What a time stamp stands for: an interval, on a calendar, in a zone."""
