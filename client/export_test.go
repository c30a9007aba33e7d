package client

// LeaveCapacityForJoins has an idle Client count all but n of its joins as waiting.
func (c *Client) LeaveCapacityForJoins(n int) { c.joins.Store(maxJoins - int64(n)) }
