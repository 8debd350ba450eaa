"""The rounds of a study between sites, where each pass is an exchange of files."""
