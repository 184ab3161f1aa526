"""The law of the readings, and the censored data that models see."""
