package sim

import "time"

// A process is a node, an application or a resource: something that can crash
// and freeze. A crash cancels its events, and a freeze holds them back.
type process struct {
	w    *world
	name string
	host int // its row and column in the network's table of cuts

	up          bool
	retired     bool // it stays down
	life        int
	startedAt   time.Duration
	frozenUntil time.Duration
	speed       time.Duration // of its clocks, in percent

	onStart, onCrash func()
}

func (w *world) newProcess(name string, onStart, onCrash func()) process {
	w.net.hosts++
	return process{w: w, name: name, host: w.net.hosts - 1, onStart: onStart, onCrash: onCrash}
}

func (w *world) processes() (all []*process) {
	for _, r := range w.resources {
		all = append(all, &r.process)
	}
	for _, n := range w.nodes {
		all = append(all, &n.process)
	}
	for _, a := range w.apps {
		all = append(all, &a.process)
	}
	return all
}

func (p *process) start() {
	if p.up || p.retired {
		return
	}
	p.w.logf("%s starts", p.name)
	p.up, p.startedAt, p.frozenUntil, p.speed = true, p.w.now, 0, 100
	if !p.w.plan.quiet() {
		p.speed = pick[time.Duration](p.w.rng, 100, 100, 80, 125)
	}
	p.life++
	p.onStart()
}

// crash stops the process, and starts it again some time later.
func (p *process) crash() {
	if !p.up {
		return
	}
	p.w.logf("%s crashes", p.name)
	p.w.result.Faults++
	p.up = false
	p.onCrash()
	p.w.after(p.w.anyScale(8*time.Second), p.start)
}

// retire stops the process for good.
func (p *process) retire() {
	p.retired = true
	p.crash()
}

// survives crashes the process now and then, in the middle of what it is doing.
func (p *process) survives() bool {
	if p.w.mishap(p.w.plan.sudden) {
		p.crash()
	}
	return p.up
}

func (p *process) running() bool { return p.up && p.w.now >= p.frozenUntil }

// clock is the process's monotonic time.
func (p *process) clock() time.Duration { return (p.w.now - p.startedAt) * p.speed / 100 }

func (p *process) after(d time.Duration, run func()) {
	p.w.schedule(&event{at: p.w.now + d, owner: p, life: p.life, run: run})
}

func (p *process) every(d time.Duration, run func()) {
	e := &event{at: p.w.now + p.w.upTo(d), owner: p, life: p.life}
	e.run = func() {
		run()
		e.at = p.w.now + d
		p.w.schedule(e)
	}
	p.w.schedule(e)
}
