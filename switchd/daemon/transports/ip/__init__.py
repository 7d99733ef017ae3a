"""Real traffic: UDP datagrams, and any IP through TUN devices."""
