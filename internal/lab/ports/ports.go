// Package ports reserves loopback ports for servers that are killed and restarted.
//
// Such a server cannot ask the kernel for any free port: while the server is down, the
// kernel may give that port to an outgoing connection or to another listener. So ports
// are reserved in blocks outside the kernel's ephemeral range. A block is claimed by
// listening on its first port, which excludes callers in every process on the machine
// and ends when the process does, however that happens.
package ports

import (
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"strconv"
)

const (
	// Host is the address that the ports are reserved on.
	Host = "127.0.0.1"
	// BlockSize is the number of ports in a block, including the one that claims it.
	BlockSize = 100

	lowestPort  = 10000
	highestPort = 65535
	// defaultEphemeral is where Linux starts its ephemeral ports; macOS starts higher.
	defaultEphemeral = 32768
	// enoughBlocks is the least number of blocks that tests running side by side need.
	enoughBlocks = 20
)

// A Block is BlockSize consecutive ports that were free for both TCP and UDP.
type Block struct {
	// Base is the first port, and a multiple of BlockSize. No server may use it.
	Base  int
	claim net.Listener
}

// Reserve finds a free block and holds it until Release.
func Reserve() (*Block, error) {
	var lastErr error
	for _, base := range candidates(ephemeralRange()) {
		block, err := reserveAt(base)
		if err == nil {
			return block, nil
		}
		lastErr = err
	}
	return nil, fmt.Errorf("no block of %d loopback ports is free: %w", BlockSize, lastErr)
}

// Port returns the block's i-th port, for i from 1 to BlockSize-1.
func (b *Block) Port(i int) int { return b.Base + i }

// Address returns the host and port of the block's i-th port.
func (b *Block) Address(i int) string { return address(b.Port(i)) }

// Release gives up the block.
func (b *Block) Release() { b.claim.Close() }

// candidates returns the bases of the blocks to try, given the first and last ephemeral
// port. The order is random, so that concurrent callers seldom try the same block. If the
// ephemeral range leaves too few blocks outside it, those inside it follow as a last resort.
func candidates(first, last int) []int {
	var outside, inside []int
	for _, i := range rand.Perm((highestPort + 1 - lowestPort) / BlockSize) {
		base := lowestPort + i*BlockSize
		if base+BlockSize <= first || base > last {
			outside = append(outside, base)
		} else {
			inside = append(inside, base)
		}
	}
	if len(outside) < enoughBlocks {
		return append(outside, inside...)
	}
	return outside
}

// reserveAt claims the block before it probes the other ports, because a probe in
// somebody else's block could take a port just as their server restarts on it.
func reserveAt(base int) (*Block, error) {
	claim, err := net.Listen("tcp", address(base))
	if err != nil {
		return nil, err
	}
	for port := base + 1; port < base+BlockSize; port++ {
		if err := probe(address(port)); err != nil {
			claim.Close()
			return nil, err
		}
	}
	return &Block{Base: base, claim: claim}, nil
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

func address(port int) string { return Host + ":" + strconv.Itoa(port) }

// ephemeralRange returns the ports that the kernel gives to outgoing connections.
func ephemeralRange() (first, last int) {
	text, _ := os.ReadFile("/proc/sys/net/ipv4/ip_local_port_range") // absent on macOS
	if _, err := fmt.Sscan(string(text), &first, &last); err != nil {
		return defaultEphemeral, highestPort // covers the defaults of Linux and macOS
	}
	return first, last
}
