"""From images to a bundle."""
