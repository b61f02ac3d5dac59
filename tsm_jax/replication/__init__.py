"""The papers' tables and figures, regenerated and set beside the printed numbers."""
