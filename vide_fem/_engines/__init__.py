"""The one time loop, its states and checkpoints, and a folder for each scheme."""
