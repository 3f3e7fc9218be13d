"""What the user describes: the plant, its noise, its attack channels and its modes."""
