# The observation's coordinates times the action's embedding, from features.file.
kind: action_embedding
