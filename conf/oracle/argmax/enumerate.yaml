# Score every allowed action, a chunk at a time.
kind: enumerate
