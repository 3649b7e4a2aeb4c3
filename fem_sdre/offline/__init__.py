"""The offline stage: it collects snapshots of the full model, and reduces it by POD and DEIM."""
