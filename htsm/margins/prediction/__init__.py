"""The law of the readings at any place and moment."""
