"""The stages that remove the ghosts of strong echoes, and find the targets that those hide."""
