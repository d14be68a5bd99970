"""Running a function or a command once."""
