"""The paper: its filter (`nise`), the exact and the shared bank, and its decision rule."""
