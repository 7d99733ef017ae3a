"""Files that say what a link offers over time: Mahimahi traces and bandwidth logs."""
