"""`fbserve up` itself: its children, signals, reloads and systemd. It never imports vLLM."""
