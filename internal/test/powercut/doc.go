// Package powercut tests real nodes on small ext4 file systems of their own, which it cuts
// the power to and fills up. It needs Linux, root and loop devices, and is skipped loudly
// without them.
//
// A cut is ext4's shutdown ioctl, which drops all that has not been synced. It would do the
// same to any ext4, so it is sent only after disk.owns has accepted the descriptor.
//
// No mount or loop device outlives the tests, even if they are killed. They run in a mount
// namespace of their own, the devices detach at their last close, and the images have no name.
package powercut
