"""Result files, checkpoints, a study's plan and shards, and exported matrices."""
