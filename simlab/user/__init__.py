"""The user's Python: loading it, telling one function from another, calling it, and sending it to workers."""
