"""`FunFMC`, and every labelled answer that it gives."""
