"""newGLMNET: the proximal Newton relaxation."""
