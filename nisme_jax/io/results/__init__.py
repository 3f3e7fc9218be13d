"""Result files: tables, the summary, and the checkpoints from which a run goes on."""
