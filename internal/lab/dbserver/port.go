package dbserver

import (
	"fmt"
	"math/rand/v2"
	"net"
	"os"
)

const (
	// Host is where every server listens.
	Host         = "127.0.0.1"
	lowestPort   = 10000
	highestPort  = 65535
	portAttempts = 1000
)

// reservePort picks a free TCP port that the kernel does not hand to outgoing
// connections, which could otherwise take it while the server is down. Holding
// the UDP port of that number keeps other servers of this package off it.
func reservePort() (*net.UDPConn, error) {
	first, last := ephemeralPorts()
	if first <= lowestPort && last >= highestPort {
		first, last = 0, 0 // there is nowhere else to go
	}
	for range portAttempts {
		port := lowestPort + rand.IntN(highestPort-lowestPort+1)
		if first <= port && port <= last {
			continue
		}
		probe, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.ParseIP(Host), Port: port})
		if err != nil {
			continue
		}
		reservation, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.ParseIP(Host), Port: port})
		_ = probe.Close()
		if err == nil {
			return reservation, nil
		}
	}
	return nil, fmt.Errorf("no free port on %s in %d attempts", Host, portAttempts)
}

func ephemeralPorts() (first, last int) {
	if text, err := os.ReadFile("/proc/sys/net/ipv4/ip_local_port_range"); err == nil {
		if _, err := fmt.Sscan(string(text), &first, &last); err == nil {
			return first, last
		}
	}
	return 32768, highestPort // covers the defaults of Linux and macOS
}
