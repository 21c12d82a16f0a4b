"""The deployed policy in tensor operations alone, and the files that hold it."""
