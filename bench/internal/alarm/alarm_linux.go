package alarm

import (
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// An Alarm serves one goroutine. It is a timer of the kernel's, which the
// scheduler waits for as it does for a socket.
type Alarm struct {
	fd   int
	file *os.File
}

// New returns an Alarm, which must be closed.
func New() (*Alarm, error) {
	fd, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("timerfd_create", err)
	}
	return &Alarm{fd, os.NewFile(uintptr(fd), "timerfd")}, nil
}

// Sleep returns after d at the earliest.
func (a *Alarm) Sleep(d time.Duration) {
	if d <= 0 {
		return
	}
	var expirations [8]byte
	err := unix.TimerfdSettime(a.fd, 0, &unix.ItimerSpec{Value: unix.NsecToTimespec(int64(d))}, nil)
	if err == nil {
		_, err = a.file.Read(expirations[:])
	}
	if err != nil {
		time.Sleep(d)
	}
}

// Close releases the timer.
func (a *Alarm) Close() { a.file.Close() }
