package shop;

import jakarta.persistence.EntityManager;
import jakarta.persistence.LockModeType;
import org.springframework.transaction.annotation.Transactional;
import org.springframework.web.bind.annotation.PostMapping;
import org.springframework.web.bind.annotation.RequestParam;
import org.springframework.web.bind.annotation.RestController;

/** The service's one route. It knows nothing of global transactions. */
@RestController
public class Purchases {
  private final EntityManager entities;

  Purchases(EntityManager entities) {
    this.entities = entities;
  }

  /** Takes lamps from the stock, and records a purchase for each. */
  @PostMapping("/purchases")
  @Transactional
  public void buy(@RequestParam String customer, @RequestParam int count) {
    entities.find(Stock.class, "lamp", LockModeType.PESSIMISTIC_WRITE).take(count);
    for (int i = 0; i < count; i++) {
      entities.persist(new Purchase(customer));
    }
  }
}
