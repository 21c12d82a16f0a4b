# Search a catalogue's most promising clusters with Faiss.
kind: index
