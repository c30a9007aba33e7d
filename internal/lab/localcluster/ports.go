package localcluster

import (
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"strconv"
)

const (
	blockSize  = 100
	lowestPort = 10000
	// defaultEphemeral is where Linux starts its ephemeral ports; macOS starts higher.
	defaultEphemeral = 32768
)

// Ports is a block of 100 loopback ports that were free for TCP and UDP. They lie
// below the ephemeral range, so no outgoing connection takes one while its node
// is down.
type Ports struct {
	Base int
	// claim listens on Base, which no node uses. That keeps other callers, in any
	// process, off the block, and ends with this process.
	claim net.Listener
}

// ReservePorts finds a block and holds it until Release.
func ReservePorts() (*Ports, error) {
	blocks := (firstEphemeral() - lowestPort) / blockSize
	var lastErr error
	for _, block := range rand.Perm(blocks) {
		ports, err := reserve(lowestPort + block*blockSize)
		if err == nil {
			return ports, nil
		}
		lastErr = err
	}
	return nil, fmt.Errorf("no block of %d loopback ports is free: %w", blockSize, lastErr)
}

// Address returns the address of the block's i-th port, from 1 to 99.
func (p *Ports) Address(i int) string { return loopback(p.Base + i) }

// Release gives up the block.
func (p *Ports) Release() { p.claim.Close() }

func reserve(base int) (*Ports, error) {
	claim, err := net.Listen("tcp", loopback(base))
	if err != nil {
		return nil, err
	}
	for port := base + 1; port < base+blockSize; port++ {
		if err := probe(loopback(port)); err != nil {
			claim.Close()
			return nil, err
		}
	}
	return &Ports{Base: base, claim: claim}, nil
}

func probe(address string) error {
	tcp, err := net.Listen("tcp", address)
	if err != nil {
		return err
	}
	defer tcp.Close()
	udp, err := net.ListenPacket("udp", address)
	if err != nil {
		return err
	}
	return udp.Close()
}

func loopback(port int) string { return "127.0.0.1:" + strconv.Itoa(port) }

// firstEphemeral ignores a range that leaves no room below it.
func firstEphemeral() int {
	var first int
	text, _ := os.ReadFile("/proc/sys/net/ipv4/ip_local_port_range") // absent on macOS
	if _, err := fmt.Sscan(string(text), &first); err != nil || first < lowestPort+20*blockSize {
		return defaultEphemeral
	}
	return first
}
