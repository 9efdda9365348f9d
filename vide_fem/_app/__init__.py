"""Case files, outputs, studies and the command line."""
