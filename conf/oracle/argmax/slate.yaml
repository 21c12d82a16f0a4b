# The best items of a catalogue, for a slate.
kind: slate
