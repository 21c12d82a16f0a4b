# Randomised LSVI, with noise in every direction. agent.clip=false leaves values unclipped.
kind: rlsvi
