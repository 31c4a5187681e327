"""All that knows Hydra: composing, planning and launching."""
