"""How trained models store their heads."""
