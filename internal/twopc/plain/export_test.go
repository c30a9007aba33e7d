package plain

// Uncertain counts the transactions whose votes have left, and that have no answer.
func Uncertain(c *Client) int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.waiting)
}
