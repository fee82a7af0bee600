package scenario

import "fmt"

// warnings points out completion times that leave much out.
func warnings(variants []Result) []string {
	const tolerable = 0.05
	var worst string
	var share float64
	for _, v := range variants {
		for _, t := range v.Traffic {
			if s := t.Unfinished / max(t.Unfinished+t.Completed, 1); t.Kind == Poisson && s > max(share, tolerable) {
				worst, share = fmt.Sprintf("%q in variant %q", t.Name, v.Name), s
			}
		}
	}
	if worst == "" {
		return nil
	}
	return []string{fmt.Sprintf("%.0f%% of the flows of %s did not finish, so the completion times leave out the slowest; set a longer drain", 100*share, worst)}
}
