"""Weather and water agencies' files: the units, flags and times that their layouts imply."""
