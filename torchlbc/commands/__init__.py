"""The command line. Only this folder and the entry points know Hydra."""
