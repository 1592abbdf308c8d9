"""Private: the likelihood of a planetary system, and the search for its modes."""
