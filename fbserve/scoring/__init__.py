"""How requests and runs are judged, for real servers and simulated ones alike."""
