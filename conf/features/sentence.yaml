# A sentence-transformers model for text observations, and for actions in features.file.
kind: sentence
