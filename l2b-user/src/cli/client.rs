//! Asks the running agent, over its Unix socket.
