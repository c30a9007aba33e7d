package dbserver

import (
	"net"
	"testing"
)

func TestPortsAreNotEphemeral(t *testing.T) {
	first, last := ephemeralPorts()
	if first <= lowestPort && last >= highestPort {
		t.Skip("every port is ephemeral on this machine")
	}
	for range 50 {
		reservation, err := reservePort()
		if err != nil {
			t.Fatal(err)
		}
		if port := reservation.LocalAddr().(*net.UDPAddr).Port; first <= port && port <= last {
			t.Errorf("port %d is within %d to %d", port, first, last)
		}
		_ = reservation.Close()
	}
}
