import htsm
from htsm import answers

fit = htsm.fit(htsm.example("midwest-ozone"), output="ozone.nc", resume=True)
print(fit)

chicago = ["170310032", "170310037", "170310050"]
print(answers.joint_risk(fit, chicago, level=100)[["chance", "return_period", "observed"]])
levels = answers.return_levels(fit, 2, answers.grid(fit, spacing=15))
answers.plot_map(fit, levels).figure.savefig("ozone.png")
