"""The paper's scheme, with its step control."""
