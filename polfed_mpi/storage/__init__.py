"""Result files, a study's shards, and exported matrices."""
