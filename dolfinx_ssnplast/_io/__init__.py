"""Files: output for ParaView, and checkpoints."""
