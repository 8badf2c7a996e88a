"""The smooth rank statistic: Neyman's smooth test on ranks, as a score for screening.

T is the sum of the squared products of a column's six rank scores with the response's marks. Under
independence it is about a weighted sum of chi-squared variables. The score says how far T lies
above that sum's mean, in units of its largest weight. The manual has the definition.
"""
