"""One small stateful class per detector kind, all behind one protocol."""
