package main

// freshSeed is the first seed of the papers' figures. Their scenarios and the code
// were developed on lower ones.
const freshSeed = "seed=101"

// reproduce runs a paper's scenario on so many fresh seeds: more where a figure is
// noisy, and fewer where a run is long. A draft scales their number.
func (s *study) reproduce(seeds int, name string, options ...option) outcome {
	scaled := *s
	scaled.seeds = max(seeds*s.seeds/publishedSeeds, 1)
	return scaled.run(name, append(options, set(freshSeed))...)
}

// changeOfMeans is changeFrom for a base so noisy that its ratios would be skewed.
// The interval is that of the paired differences.
func (s sample) changeOfMeans(base sample) sample {
	return s.each(func(i int, v float64) float64 { return (v - base[i]) / base.mean() })
}
