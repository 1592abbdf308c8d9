"""Private: mathematics shared by every sampler. Knows no files, terminals or plots."""
